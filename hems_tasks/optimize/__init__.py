"""The optimisation model, built from the devices' blocks, and the methods that solve it quickly."""
