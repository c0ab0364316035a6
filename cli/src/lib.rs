//! A file system that pools SSDs and HDDs and keeps data where it does most good.
