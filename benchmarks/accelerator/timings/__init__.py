"""jsketch beside its peers: on one device, warm, in float32, at equal accuracy."""
