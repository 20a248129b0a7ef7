"""How the rows of a family are observed. Each way has a file, and they wrap one another."""
