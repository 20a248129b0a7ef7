"""The numpyro kernels, a file each. The conditional updates that they share are in the package above."""
