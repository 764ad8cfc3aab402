"""What every other folder needs: errors, descriptions, array namespaces and derivatives."""
