"""What all back-off methods share: the nominal optimum, verification and the answer."""
