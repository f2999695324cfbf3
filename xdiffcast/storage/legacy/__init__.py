"""The only code that knows earlier file formats. Each module turns the records of one version into the next's."""
