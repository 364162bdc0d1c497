"""Running a graph of any size in bounded waves."""
