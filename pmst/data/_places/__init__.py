"""From places to coordinates: their CRS, unit, polygons and stations."""
