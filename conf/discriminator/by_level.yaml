# One class a level, each written as in this folder's other files.
levels: ???
