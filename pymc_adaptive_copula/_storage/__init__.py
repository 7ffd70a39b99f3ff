"""File formats. They are versioned, hold plain arrays, and use no pickle."""
