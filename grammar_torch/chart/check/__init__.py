"""What `grammar-torch check` does: name, compare and time the back ends of one device."""
