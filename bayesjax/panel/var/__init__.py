"""Panel VARs: several outcomes of each unit, estimated and forecast together."""
