"""What every layer uses: files, progress, text, extras, limits and the look of figures."""
