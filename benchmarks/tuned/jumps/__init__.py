"""Problems with jumps that nothing was tuned on."""
