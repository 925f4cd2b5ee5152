"""Jobs: the same steps over many scenes, from a file or from Python."""
