"""Read astrometry in the layouts that its users hold. A file is recognised by its columns, and never by its name."""
