"""From a file to a folder of results: a function for each command, with the choices that it makes for the user."""
