"""Summaries and plots of finished results, beside their exact answers."""
