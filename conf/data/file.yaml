# A file, or a Minari id or folder.
path: ???
