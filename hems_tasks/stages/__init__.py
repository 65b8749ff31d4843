"""One function for each step of the pipeline: it reads the store, computes, and writes the store."""
