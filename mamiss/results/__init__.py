"""What a fit offers: inference, prediction, resampling, tables and plots."""
