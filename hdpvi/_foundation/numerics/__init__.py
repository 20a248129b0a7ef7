"""Special functions, factorisations, random draws and rough clusterings, all of which run under jit."""
