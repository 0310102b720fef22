"""The methods. Each knows the records of solve/, and no other method; choice.py picks among them."""
