# A file, a folder of parts, or a Minari id or folder.
path: ???
