"""The C++ of the native chain kernel, and how it is built."""
