"""The shapes of the arrays that the samplers get: padded, or cut into tiles."""
