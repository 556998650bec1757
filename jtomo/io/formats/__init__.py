"""Other programs' formats, a file each."""
