"""Reading files as users have them into the plain layout."""
