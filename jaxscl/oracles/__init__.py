"""What a solver may ask of a loss f(x) = h(Ax, x). Nothing here knows of penalties."""
