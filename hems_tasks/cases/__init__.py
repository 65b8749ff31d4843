"""Three papers' case studies, solved exactly with the pipeline's device blocks. Their flaws go no further than here."""
