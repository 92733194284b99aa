"""The public entry points in float32, against NumPy in float64. Each module is a part."""
