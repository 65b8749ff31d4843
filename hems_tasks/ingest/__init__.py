"""Sources into the plain layout: files, services, and the checks on what they hold."""
