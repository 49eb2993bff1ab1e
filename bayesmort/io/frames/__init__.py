"""Reading a file of any format into frames of cells, whatever the cells mean."""
