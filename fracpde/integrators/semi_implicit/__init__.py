"""The semi-implicit scheme of Zeng, Turner, Burrage and Karniadakis."""
