"""Lee's overtone mobility spectrometer (J. Phys. Chem. B 2010), with a TOF behind it."""
