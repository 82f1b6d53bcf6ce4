"""Other methods behind the interface of SITReg."""
