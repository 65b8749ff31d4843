"""Carries out an operator's actions on the records: closing days, restoring versions, reruns and what-ifs."""
