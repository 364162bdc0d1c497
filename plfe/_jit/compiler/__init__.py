"""From a kernel's Python source to machine code, through LLVM."""
