"""What the Array API lacks, library by library. Internal to qls-xp: nothing here is public."""
