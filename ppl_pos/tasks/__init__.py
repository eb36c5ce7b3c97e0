"""What segmenting, aligning and parsing share: choosing features, fitting, and saving."""
