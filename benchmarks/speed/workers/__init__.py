"""Scripts that use only the public API, so that they can time any release."""
