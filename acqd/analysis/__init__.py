"""From decoded intensities to peaks, mobilities and cross sections."""
