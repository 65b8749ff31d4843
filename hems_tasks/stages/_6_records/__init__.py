"""What an operator does to the records: close days, restore a version, rerun stale days, and ask what-ifs."""
