"""scikit-learn's graphs, and the coordinates and labels that come from them."""
