"""The one table reader: text, spreadsheets, numbers and time stamps."""
