"""The Kalman recursion: predict, update, compression, the scan and the smoother."""
