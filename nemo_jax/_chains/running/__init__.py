"""One data set's way to a verdict, and the calls of the program that it takes."""
