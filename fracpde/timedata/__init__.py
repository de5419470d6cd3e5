"""The analysis of data that depend on time: their switches, their brief features and their integrals."""
