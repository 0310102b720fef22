"""The compiled parts of a level. They know no model, and call its kernels by address."""
