"""Host in the loop: the generated C, compiled here and run beside the float reference."""
