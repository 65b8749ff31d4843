"""Gets tables out of files that are not one header above one run of rows."""
