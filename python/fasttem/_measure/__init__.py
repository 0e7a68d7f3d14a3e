"""SNDR, SNR, THD, SFDR and ENOB of a sampled record, by least-squares sine fitting."""
