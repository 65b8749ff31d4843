"""What the archive says: SQL over it, and the pages and reports made from that."""
