"""The direct update, which takes the workers' estimate as it is."""
