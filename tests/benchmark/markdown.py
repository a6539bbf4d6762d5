def cells(table, name):
    """The cells after the first, of the last row that starts with that name."""
    rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines())
    return [row[1:] for row in rows if row[:1] == [name]][-1]
