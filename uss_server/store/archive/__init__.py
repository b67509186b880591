"""Archives: files that take closed flights and old rejections out of the database, but not out of the hash chain."""
