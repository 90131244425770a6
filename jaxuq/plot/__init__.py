"""The pictures behind the `plot` methods. They need matplotlib."""
