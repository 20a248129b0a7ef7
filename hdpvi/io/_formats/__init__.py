"""Named formats. Each is known by a mark of its own, and goes to the library that owns it where there is one."""
