"""scikit-learn's conventions and the checks on input; the numerics are in lower layers."""
