"""The one model, built from the devices' blocks, and the ways to solve it quickly."""
